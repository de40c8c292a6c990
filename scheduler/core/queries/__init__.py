"""An operator's questions about claims and users. No query changes a delivery.

Events may be applied between two slices of a query, so a query keeps no array of the ledger across a `yield`.
"""
