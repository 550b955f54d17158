"""Reading and rewriting traced functions. One walker, in `walk`, serves all the rest."""
