"""From a file of any format to columns of text, and from those to dates and numbers."""
