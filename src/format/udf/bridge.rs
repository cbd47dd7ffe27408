//! Chooses between the UDF tree of an image and its ISO 9660 tree, if it has both.
//!
//! UDF comes first: on Windows installation media, the other tree holds only a note. But some programs
//! write a UDF tree that lacks links and modes, or files.

use std::collections::HashSet;

use super::tree::UdfTree;
use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;
use crate::format::OpenOptions;
use crate::format::image::ListedDisc;
use crate::format::iso::{self, Names};
use crate::source::Source;

/// Lists the tree that shows more.
pub fn choose(source: &Source, open_options: &OpenOptions) -> Result<ListedDisc> {
    let udf = match UdfTree::open(source).map(UdfTree::list) {
        // A loop or a limit is no reason to look for another way in.
        Ok(Err(error)) if !error.is_damage() => return Err(error),
        listed => listed.flatten(),
    };
    let is_of_the_system = |error: &Error| matches!(error.cause, Cause::Os(_));
    match (udf, iso::list(source)) {
        (Err(error), _) | (_, Err(error)) if is_of_the_system(&error) => Err(error),
        (udf, Err(_)) => udf,
        (Ok(udf), Ok((iso, names))) if !shows_more(&iso, names, &udf) => Ok(udf),
        (Ok(_), Ok((iso, _))) => {
            log::debug!("the ISO 9660 tree is shown, as the UDF tree has less");
            Ok(iso)
        }
        (Err(error), Ok((iso, _))) => {
            let name = Escaped(&open_options.file_name);
            log::warn!("{name}: its ISO 9660 tree is shown, as its UDF tree cannot be read: {error}");
            Ok(iso)
        }
    }
}

/// Whether the ISO 9660 tree, which has such `names`, is the better one.
fn shows_more(iso: &ListedDisc, names: Names, udf: &ListedDisc) -> bool {
    let (iso_count, udf_count) = (iso.listing.count, udf.listing.count);
    let is_stub = iso_count > 2 * udf_count;
    let adds_something = match names {
        Names::RockRidge => iso_count >= udf_count,
        Names::Joliet | Names::Enhanced => iso_count > udf_count,
        // A boot catalog is not worth the loss of all names.
        Names::Plain => iso_count > udf_count + 1,
    };
    let has_all_data = || {
        let iso_files: HashSet<_> = iso.disc.stored_files.iter().collect();
        udf.disc.stored_files.iter().all(|file| iso_files.contains(file))
    };
    is_stub || (adds_something && has_all_data())
}
