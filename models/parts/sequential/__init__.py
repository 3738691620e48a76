"""The closed-form filter behind UWAR and the matrix DLM."""
