//! Writers by edits by readers: whatever read an archive before a save extracts the edited tree after it.
//!
//! Each archive is made from the folder `model`, and every reader of its format is graded on it, aspect by
//! aspect. Random edits then go to both the mount and the folder, and after each round no reader may get
//! an aspect wrong that it had right. Each case names the readers that must pass on the original, so one
//! that is missing or broken fails the test.
//!
//! `PACKFS_SEED` picks other edits.

mod edit;
mod extract;
mod methods;
mod python;
mod snapshot;
mod trial;
mod writers;
