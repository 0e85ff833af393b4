"""Parts that some particles hold and others lack: which they are, and which each particle holds."""
