"""Rewrites stored values in place: `cpod migrate` encrypts them, and `cpod release` writes them back.

job.py walks through each object's records, selection.py decides which values to rewrite, and batch_writer.py
writes them while record_locks.py keeps other writers away. journal.py keeps the earlier values, and
recheck.py puts them back if Salesforce changes them.
"""
