//! ar archives, and Debian and RPM packages.

mod ar;
mod rpm;
