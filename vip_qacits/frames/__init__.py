"""Reading, checking, chunking and shifting cubes."""
