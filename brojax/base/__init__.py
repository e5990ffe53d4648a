"""What every other package uses: pytrees, labels, array backends, compiling and safe text."""
