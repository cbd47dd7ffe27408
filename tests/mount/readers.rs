//! Writers by edits by readers: whatever read an archive before a save extracts the edited tree after it.
