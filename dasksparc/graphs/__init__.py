"""The task graphs of an SCF: who holds which chunk, and what travels between workers."""
