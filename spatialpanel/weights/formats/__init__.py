"""One module for each family of weights files: content in, a matrix and its labels out."""
