"""A desk's run: the value and the risks of a book of trades, under several models at once."""
