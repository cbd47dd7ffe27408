//! Opens every mutilation of small archives, which is too many for real mounts.

use std::process::Command;

use super::*;
use crate::base::secret::Password;
use crate::cache::Cache;
use crate::codec::cipher::Keyring;
use crate::format::OpenOptions;
use crate::graph::DecodeContext;

fn contents() -> [Vec<u8>; 2] {
    [b"short".to_vec(), b"long enough to be compressed ".repeat(9)]
}

/// What `script` makes of the files `a` and `b`, as `x.zip`.
fn made_by(script: &str) -> Vec<u8> {
    let temp = tempfile::tempdir().unwrap();
    for (name, bytes) in ["a", "b"].into_iter().zip(contents()) {
        std::fs::write(temp.path().join(name), bytes).unwrap();
    }
    assert!(Command::new("sh").args(["-c", script]).current_dir(&temp).output().unwrap().status.success());
    std::fs::read(temp.path().join("x.zip")).unwrap()
}

/// Each entry's bytes, or why they cannot be read.
fn read(bytes: &[u8], password: &str) -> Result<Vec<Result<Vec<u8>>>> {
    let password = Password::new(password.into());
    let decoding = DecodeContext { keys: Keyring::new(|_| Ok(password)), ..DecodeContext::default() };
    let open_options =
        OpenOptions { cache: Cache::new(1 << 20, None, decoding), ..OpenOptions::for_test("x.zip") };
    let archive = open(&Source::of_bytes(bytes), &open_options)?;
    archive.reader.dominant_method();
    let mut files = Vec::new();
    archive.reader.entries(&mut |entry| {
        let (Data::Stored(range), mut bytes) = (entry.data, Vec::new()) else { unreachable!() };
        files.push(archive.decoded.read(range, &mut bytes).map(|()| bytes));
        Ok(())
    })?;
    Ok(files)
}

#[test]
fn damage_gives_an_error_or_the_right_bytes() {
    for script in ["zip -fz x.zip a b", "zip -P secret x.zip a b", "7zz a -psecret -mem=AES128 x.zip a b"] {
        let good = made_by(script);
        let whole: Vec<_> = read(&good, "secret").unwrap().into_iter().map(Result::unwrap).collect();
        assert_eq!(whole, contents());
        for (at, flip) in (0..good.len()).flat_map(|at| [(at, 0x01), (at, 0xff)]) {
            let mut bad = good.clone();
            bad[at] ^= flip;
            let Ok(files) = read(&bad, "secret") else { continue };
            assert_eq!(files.len(), 2, "{script}: byte {at}");
            for (file, expected) in files.into_iter().zip(contents()) {
                assert!(file.ok().is_none_or(|bytes| bytes == expected), "{script}: byte {at} ^ {flip}");
            }
        }
    }
}

#[test]
fn a_zip_cut_anywhere_gives_the_members_that_are_whole() {
    for script in [
        "zip -fz x.zip a b",
        "zip - a b | cat > x.zip",
        "zip -0 -fd x.zip a b",
        "zip -fd -fz x.zip a b",
        "zip -P secret x.zip a b",
        "7zz a -psecret -mem=AES128 x.zip a b",
        "bsdtar --format zip --options zip:encryption=aes256 --passphrase secret -cf x.zip a b",
    ] {
        let good = made_by(script);
        let find =
            |signature: &[u8]| good.windows(4).skip(1).position(|bytes| bytes == signature).unwrap() + 1;
        let ends = [find(b"PK\x03\x04"), find(b"PK\x01\x02")];
        for len in 0..good.len() {
            let files = read(&good[..len], "secret").unwrap_or_default();
            // A member may do without its descriptor.
            let whole = |slack: usize| ends.iter().filter(|end| **end <= len + slack).count();
            assert!((whole(0)..=whole(24)).contains(&files.len()), "{script}: {len} bytes");
            for (index, (file, expected)) in files.into_iter().zip(contents()).enumerate() {
                assert!(file.map_or(index >= whole(0), |bytes| bytes == expected), "{script}: {len} bytes");
            }
        }
    }
}

#[test]
fn a_wrong_password_that_passes_the_check_byte_is_refused() {
    for script in ["zip -P secret x.zip a", "zip -P secret x.zip b"] {
        let archive = made_by(script);
        // One in 256 passes the check byte.
        for attempt in 0..2000 {
            let refusal = read(&archive, &format!("wrong{attempt}")).unwrap_err();
            assert_eq!(refusal.cause, crate::base::error::Cause::Password);
        }
    }
}

#[test]
fn a_zip_inside_one_that_is_cut_short_is_not_taken_for_it() {
    for switch in ["", "-fd"] {
        let outer = made_by(&format!("zip {switch} inner.zip a; zip -0 {switch} x.zip b inner.zip a"));
        assert_eq!(read(&outer, "").unwrap().len(), 3);
        for stub in [&b""[..], b"#!/bin/sh\nexit\n"] {
            for len in 400..outer.len() {
                let files = read(&[stub, &outer[..len]].concat(), "").unwrap();
                assert_eq!(files[0].as_ref().unwrap(), &contents()[1], "{switch}: {len} bytes");
            }
        }
    }
}

#[test]
fn a_zip_in_the_comment_is_not_taken_for_the_archive() {
    let (mut archive, comment) = (made_by("zip x.zip a b"), made_by("zip x.zip a"));
    archive.truncate(archive.len() - 2);
    archive.extend((comment.len() as u16).to_le_bytes().into_iter().chain(comment));
    assert_eq!(read(&archive, "").unwrap().len(), 2);
}

#[test]
fn a_member_takes_little_memory() {
    assert!(size_of::<members::ZipMember>() <= 48);
}
