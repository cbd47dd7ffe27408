//! What lets a filesystem be closed and opened again while the kernel holds its nodes.

use std::sync::atomic::Ordering::Relaxed;

use super::{Filesystem, Ino, ROOT};

impl Filesystem {
    /// Takes away all lookup counts, and returns those that are not 0, in the order of their nodes.
    pub fn take_lookups(&self) -> Vec<(Ino, u64)> {
        let tree = &self.state.read().tree;
        let counts = (ROOT..tree.end()).map(|ino| (ino, tree[ino].lookups.swap(0, Relaxed)));
        let mut counts: Vec<_> = counts.filter(|(_, count)| *count > 0).collect();
        counts.shrink_to_fit();
        counts
    }

    /// Adds the counts that [`Self::take_lookups`] took from a filesystem of the same archive.
    pub fn restore_lookups(&self, counts: &[(Ino, u64)]) {
        let tree = &self.state.read().tree;
        for &(ino, count) in counts {
            if let Ok(node) = tree.get(ino) {
                node.lookups.fetch_add(count, Relaxed);
            }
        }
    }

    /// How many nodes it has, which is what its memory grows with.
    pub fn node_count(&self) -> usize {
        self.state.read().tree.count()
    }

    /// The path of a node's first name from the root, or `None` if it has no name left.
    pub fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        self.state.read().tree.path(ino)
    }
}
