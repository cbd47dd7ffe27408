//! Black-box tests: real mounts of the real binary, with other programs as judges.

mod cab;
mod changes;
mod compressors;
mod corpus;
mod cpio;
mod damage;
mod durability;
mod encryption;
mod folder;
mod identify;
mod images;
mod lifecycle;
mod limits;
mod merged;
mod methods;
mod model;
mod nested;
mod omissions;
mod packages;
mod posix;
mod programs;
#[cfg(feature = "rar")]
mod rar;
mod readers;
mod reading;
mod save_as;
mod saving;
mod sevenz;
mod splicing;
mod streams;
mod support;
mod system;
mod tar;
mod typing;
mod zip;
