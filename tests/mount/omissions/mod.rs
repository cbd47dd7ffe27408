//! Nothing is left out in silence: not by a mount, not by its exports, and not by `--status`.

mod exports;
mod headers;
mod status;

use crate::support::Sandbox;

/// The offset of the first `needle` in the file `name`.
#[track_caller]
fn find(sandbox: &Sandbox, name: &str, needle: &[u8]) -> usize {
    sandbox.read(name).windows(needle.len()).position(|window| window == needle).unwrap()
}

/// Puts `bytes` at `offset` in the file `name`.
fn overwrite(sandbox: &Sandbox, name: &str, offset: usize, bytes: &[u8]) {
    let mut all = sandbox.read(name);
    all[offset..][..bytes.len()].copy_from_slice(bytes);
    sandbox.write(name, all);
}
