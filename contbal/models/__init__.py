"""The models: thin classes that call the stages in turn."""
