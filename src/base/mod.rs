//! Small tools that every layer shares. Nothing here knows about archives or mounts.

pub mod bytes;
pub mod disk;
pub mod error;
pub mod limits;
pub mod memory;
pub mod parallel;
pub mod pool;
pub mod progress;
pub mod secret;
pub mod text;
pub mod time;
