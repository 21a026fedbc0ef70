"""The language server: what an editor asks about a model while it is being typed. Nothing here compiles."""
