"""The run folder. docs/run-folder.md describes its format. Nothing here needs the engine's libraries."""
