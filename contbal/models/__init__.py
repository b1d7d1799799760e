"""The models: thin classes that read their options and call the stages in turn.

To follow a fit from end to end, start at `dose_stages.fit`.
"""
