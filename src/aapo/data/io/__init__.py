"""From files, folders and hub datasets to rows."""
