"""What a cell, a heading or a label says, whichever file it is in."""
