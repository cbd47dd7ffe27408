//! Chooses between the UDF tree of an image and its ISO 9660 tree, if it has both.
//!
//! UDF comes first: on Windows installation media, the other tree holds only a note. But some programs
//! write a UDF tree that lacks links and modes, or files.

use std::collections::HashSet;

use super::tree::UdfTree;
use crate::base::error::{Cause, Error, Result};
use crate::format::Omission;
use crate::format::image::ListedDisc;
use crate::format::iso::{self, Names};
use crate::source::Source;

/// What messages call the two trees.
const UDF: &str = "UDF";
const ISO: &str = "ISO 9660";

/// Lists the tree that shows more.
pub fn choose(source: &Source) -> Result<ListedDisc> {
    let udf = match UdfTree::open(source).map(UdfTree::list) {
        // A loop or a limit is no reason to look for another way in.
        Ok(Err(error)) if !error.is_damage() => return Err(error),
        listed => listed.flatten(),
    };
    let is_of_the_system = |error: &Error| matches!(error.cause, Cause::Os(_));
    match (udf, iso::list(source)) {
        (Err(error), _) | (_, Err(error)) if is_of_the_system(&error) => Err(error),
        (udf, Err(error)) => {
            let has_iso = iso::probe(&source.bytes_up_to(0, iso::HEAD_SIZE)?);
            Ok(shown_instead(udf?, UDF, ISO, Some(error).filter(|_| has_iso)))
        }
        (Ok(udf), Ok((iso, names))) if !shows_more(&iso, names, &udf) => {
            // A cut costs both trees the same files.
            let is_whole = udf.listing.defect.is_none();
            Ok(shown_instead(udf, UDF, ISO, iso.listing.defect.filter(|_| is_whole)))
        }
        (Ok(udf), Ok((iso, _))) => {
            log::debug!("the ISO 9660 tree is shown, as the UDF tree has less");
            let is_whole = iso.listing.defect.is_none();
            Ok(shown_instead(iso, ISO, UDF, udf.listing.defect.filter(|_| is_whole)))
        }
        (Err(error), Ok((iso, _))) => Ok(shown_instead(iso, ISO, UDF, Some(error))),
    }
}

/// Notes in `disc`, whose tree is called `shown`, the `fault` of the `other` tree. That one may have had more.
fn shown_instead(mut disc: ListedDisc, shown: &str, other: &str, fault: Option<Error>) -> ListedDisc {
    if let Some(fault) = fault {
        let text = format!("its {shown} tree is shown, as its {other} tree cannot be read");
        disc.listing.omissions.push(if fault.is_damage() {
            Omission::damage(format!("{text}: {fault}; the damage may hide files"))
        } else {
            Omission::hidden(format!("{text}: {fault}"))
        });
    }
    disc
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
