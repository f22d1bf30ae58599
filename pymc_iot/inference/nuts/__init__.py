"""The No-U-Turn sampler, through nutpie."""
