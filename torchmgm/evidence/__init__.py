"""How sure and how strong each edge is, from unshrunk regressions of nodes on neighbours."""
