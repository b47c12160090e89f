"""Text files and workbooks as cells and numbers."""
