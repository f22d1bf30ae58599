"""The example files that ship with the package."""

from pathlib import Path

from pymc_iot.errors import InputError


def example_path(name: str) -> Path:
    """The path of an example file.

    Parameters
    ----------
    name : str
        ``"six_countries.csv"`` (migration as reported by sender and by receiver),
        ``"six_countries_borders.csv"`` or ``"six_countries_coordinates.csv"``.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> iot.example_path("six_countries.csv").read_text().splitlines()[0]
    'origin,destination,receiver,sender'
    """
    package = Path(__file__).resolve().parents[1]
    # A wheel carries the folder inside the package, and a checkout beside it.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    names = sorted(path.name for path in folder.glob("*.csv"))
    if name not in names:
        raise InputError(f"There is no example {name!r}. Choose from {', '.join(names)}.")
    return folder / name
