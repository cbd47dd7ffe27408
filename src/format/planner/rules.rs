//! Decides whether a changed block can be spliced.

use crate::graph::Graph;
use crate::method::{InheritedMethod, Method};

/// An old block that cannot be copied, and what is to become of it.
pub struct ChangedBlock<'a> {
    /// The old block's coders and size. `None` if damage hides them.
    pub inherited_method: Option<&'a InheritedMethod>,
    /// Its decoded size after the edits.
    pub new_size: u64,
    /// How many of those bytes come from the old archive.
    pub surviving: u64,
    /// Whether the options ask for smaller blocks than it would be.
    pub is_too_large: bool,
    /// Whether there is something to check the spliced bytes against.
    pub is_checkable: bool,
}

/// Which blocks a format can splice, and its words for those that it cannot.
pub struct SpliceRules {
    /// Whether a block with these coders can be spliced.
    pub accepts: fn(&Graph) -> bool,
    /// The reason to give if `accepts` says no.
    pub other_coders: &'static str,
    /// The reason to give if the block's coders cannot be read.
    pub damaged: &'static str,
    /// The reason to give if only this many old bytes survive.
    pub too_little_survives: fn(u64) -> String,
}

impl SpliceRules {
    /// The first reason to encode `block` anew, or `None` if it is to be spliced.
    pub fn obstacle(&self, block: &ChangedBlock<'_>, method: &Method) -> Option<String> {
        let Some(inherited_method) = block.inherited_method else { return Some(self.damaged.into()) };
        if let Some(reason) = method.mismatch_reason(inherited_method) {
            Some(reason)
        } else if !(self.accepts)(&inherited_method.graph) {
            Some(self.other_coders.into())
        } else if block.is_too_large {
            Some("the options ask for smaller blocks".into())
        } else if !block.is_checkable {
            Some("its files have no checksums to check a splice against".into())
        } else if block.surviving < inherited_method.size.max(block.new_size) / 2 {
            Some((self.too_little_survives)(block.surviving))
        } else {
            None
        }
    }
}
