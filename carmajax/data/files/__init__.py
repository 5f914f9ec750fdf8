"""Tables as people save them: from bytes to cells, to typed columns, to their roles."""
