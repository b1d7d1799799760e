"""The arithmetic behind the methods of results, as functions of a fit. They hand on arrays."""
