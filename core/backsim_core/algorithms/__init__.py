"""The algorithms of the papers. They work on a `Problem` and arrays, and read no job's options."""
