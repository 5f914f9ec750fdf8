"""One file for each format of table, which gives its rows of text or its typed fields."""
