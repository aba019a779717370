"""The split, scores, the ranking and tests of significance."""
