"""Who follows whom, who is guarded, and the numbers that stand for ids. Imports no other subpackage."""
