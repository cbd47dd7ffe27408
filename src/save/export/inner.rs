//! Repacks the edited inner archives for an export. With `skip_damaged`, a damaged one keeps what can be read.

use std::cell::RefCell;

use super::{Export, SKIP_ADVICE, skip_notices};
use crate::base::error::Result;
use crate::base::text::Escaped;
use crate::fs::{Filesystem, InnerSnapshot, Repacked, TreeCopy};
use crate::save::Repacker;

/// Copies the tree of `fs` for `export`. Returns it with the notices of what its inner archives have lost.
pub fn copy_tree<'a>(fs: &'a Filesystem, export: &Export) -> Result<(TreeCopy<'a>, Vec<String>)> {
    let repacker = Repacker { scratch: &export.scratch, progress: &export.progress };
    let notices = RefCell::new(Vec::new());
    let tree = fs.copy_tree(&|inner| match repacker.repack(inner) {
        Ok(repacked) => Ok(Some(repacked)),
        Err(error) if !error.is_unreadable_data() => Err(error),
        Err(error) if !export.skip_damaged => Err(error.advise(SKIP_ADVICE)),
        Err(_) => salvage(&repacker, inner, &mut notices.borrow_mut()),
    })?;
    Ok((tree, notices.into_inner()))
}

/// Repacks what can be read of `inner`. `None` if even that fails, so that its member keeps its old bytes.
fn salvage(
    repacker: &Repacker<'_>,
    inner: &mut InnerSnapshot,
    notices: &mut Vec<String>,
) -> Result<Option<Repacked>> {
    let member = inner.level.path();
    let mut unreadable = inner.level.leave_out_unreadable(repacker.progress)?;
    match repacker.repack_readable(inner) {
        Ok(repacked) => {
            notices
                .push(format!("{} is damaged, and is written anew from what can be read", Escaped(&member)));
            for (path, _) in &mut unreadable {
                *path = [&member[..], path].join(&b'/');
            }
            notices.extend(skip_notices(&unreadable));
            Ok(Some(repacked))
        }
        Err(error) if error.is_unreadable_data() => {
            notices.push(format!("left out the edits in {}: {error}", Escaped(&member)));
            Ok(None)
        }
        Err(error) => Err(error),
    }
}
