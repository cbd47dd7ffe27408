//! Black-box tests: real mounts of the real binary, with other programs as judges.

mod changes;
mod corpus;
mod cpio;
mod damage;
mod durability;
mod encryption;
mod identify;
mod lifecycle;
mod limits;
mod methods;
mod model;
mod posix;
mod programs;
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
