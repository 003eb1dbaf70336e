"""Matrix products and decompositions, real or complex, and what they cost."""
