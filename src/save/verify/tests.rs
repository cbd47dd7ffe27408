//! Drafts that are corrupted between their writing and their check.

use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::disk::{Observer, Step};
use crate::graph::DecodeContext;
use crate::harness::{TestArchive, find, state};

#[test]
fn a_wrong_byte_in_a_copied_or_a_recoded_range_fails_the_save() {
    let packers = [
        ("a.7z", "7zz a -bso0 -mx1 -mmt=4 -m0=LZMA2:d=64k:c=128k a.7z f?"),
        ("a.tar.xz", "tar -c f? | xz -1 -T1 --block-size=128k > a.tar.xz"),
    ];
    for (name, pack) in packers {
        let site = TestArchive::new(name);
        let script = format!("for n in 1 2 3 4 5 6 7 8 9; do seq $n 7$n 900000 > f$n; done; {pack}");
        assert!(
            Command::new("sh")
                .args(["-ec", &script])
                .current_dir(site.directory())
                .status()
                .unwrap()
                .success()
        );
        let old = std::fs::read(site.archive()).unwrap();

        // The offset at which to flip a bit of the next draft, before that is synced.
        let victim = Arc::new(Mutex::new(None));
        let (next_victim, directory) = (victim.clone(), site.directory().to_owned());
        let observer = Observer(Some(Arc::new(move |step| {
            if let Step::Sync { file } = step
                && let path = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?
                && path.parent() == Some(&directory)
                && let Some(offset) = next_victim.lock().take()
            {
                file.write_all_at(&[std::fs::read(path)?[offset as usize] ^ 4], offset)?;
            }
            Ok(())
        })));
        let (fs, mut saver) = site.open(Some(&observer), DecodeContext::default()).unwrap();
        fs.write(find(&fs, "f5").unwrap(), 100, b"an edit").unwrap();
        let edited = state(&fs);

        let places: Vec<_> = (1..20).map(|step| old.len() as u64 * step / 21).collect();
        for &place in &places {
            *victim.lock() = Some(place);
            let error = saver.save(&fs).err().expect("a corrupt draft is refused").to_string();
            assert!(error.contains("does not read back right"), "{name}, {place}: {error}");
            assert!(std::fs::read(site.archive()).unwrap() == old);
        }
        saver.save(&fs).unwrap();
        assert_eq!(state(&site.open(None, DecodeContext::default()).unwrap().0), edited);

        // Both kinds of range were among the places.
        let new = std::fs::read(site.archive()).unwrap();
        let is_copied =
            |place: &&u64| old.windows(32).any(|bytes| new[**place as usize..].starts_with(bytes));
        assert!((10..places.len()).contains(&places.iter().filter(is_copied).count()), "{name}");
    }
}
