//! Telling what a file is, and refusing to write to one that is only guessed at.
