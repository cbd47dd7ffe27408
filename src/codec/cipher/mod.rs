//! Ciphers, and the keys that they share.

mod keyring;
#[cfg(feature = "rar")]
pub mod rar;
mod sevenzip;
mod winzip;
mod zipcrypto;

pub use keyring::Keyring;
pub use sevenzip::SevenZipAes;
pub use winzip::WinZipAes;
pub use zipcrypto::ZipCrypto;
