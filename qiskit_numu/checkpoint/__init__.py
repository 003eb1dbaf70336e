"""Storing finished batches in a file, so that the same call can resume after an interruption.

Start at `store`. The file is a `journal` of checksummed entries. The first holds the call's
`identity`, made of hashes from `digest`, and each later one holds a batch, written by `codec`.
"""
