//! packfs mounts archives as writable directories. `docs/architecture.md` explains the layers.
//!
//! This is a library only so that the fuzz targets can link it. It offers the program and no more.

mod base;
mod cache;
mod cli;
mod codec;
mod daemon;
mod format;
mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod graph;
#[cfg(any(test, fuzzing))]
mod harness;
mod journal;
mod method;
mod namespace;
mod open;
mod save;
mod source;

pub use cli::main;
