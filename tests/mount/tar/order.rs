//! Members come in an order that a one-pass extractor can follow.

use super::{build, extract, show};
use crate::support::Sandbox;

/// Makes an archive of `names`, of which those with a `/` at the end are folders, and edits it.
fn order_after(names: &str, edit: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    let members = format!(
        "for name in '{names}'.split():
    if name.endswith('/'): add(name, type=b'5', mode=0o555 if name.endswith('ro/') else 0o755)
    else: add(name, name.encode())"
    );
    build(&sandbox, "format=tarfile.GNU_FORMAT", &members);
    sandbox.edit("a.tar", "", &format!("cd mnt; {edit}"));
    let order = sandbox.sh("tar -tf a.tar | xargs").trim().into();
    (sandbox, order)
}

#[test]
fn a_folder_comes_before_what_was_moved_into_it() {
    for (names, edit, expected) in [
        ("a b c", "mkdir -p x/y; mv b x/y", "a x/ x/y/ x/y/b c"),
        ("a d/ d/f", "mv a d", "d/ d/a d/f"),
        ("d/ d/f e/ e/g", "mv d e; mv e z", "z/ z/d/ z/d/f z/g"),
        ("d/f g", "chmod 700 d", "d/ d/f g"),
        ("d/ d/f g", "mv d e; ln -s e d", "e/ e/f g d"),
        ("a d d/ d/f", "mv a d", "d d/ d/a d/f"),
    ] {
        assert_eq!(order_after(names, edit).1, expected, "{edit}");
    }
}

#[test]
fn members_that_no_edit_bears_on_keep_their_order() {
    assert_eq!(order_after("d/f d/ ro/ g ro/h", "touch d/new").1, "d/f d/ ro/ g ro/h d/new");
}

#[test]
fn the_contents_of_a_read_only_folder_stay_together() {
    for (names, edit, expected) in [
        ("ro/ ro/a z", "chmod u+w ro; touch ro/new; chmod u-w ro", "ro/ ro/a ro/new z"),
        ("a b ro/ ro/c z", "chmod u+w ro; mv a ro; chmod u-w ro", "b ro/ ro/a ro/c z"),
        ("ro/ ro/a ro/b z", "chmod u+w ro; mv ro/a a; chmod u-w ro", "ro/ ro/b a z"),
        ("d/ d/a z d/b", "chmod 555 d", "d/ d/a d/b z"),
        ("ro/ ro/d/ ro/d/a ro/b z", "touch ro/d/new", "ro/ ro/d/ ro/d/a ro/b ro/d/new z"),
        ("a b c", "mkdir -p x/y; mv a c x/y; chmod 555 x/y", "b x/ x/y/ x/y/a x/y/c"),
    ] {
        let (sandbox, order) = order_after(names, edit);
        assert_eq!(order, expected, "{edit}");
        // Root is not held to the modes.
        sandbox.sh("mkdir -m 777 out; cd out; [ $EUID != 0 ] || as='setpriv --reuid=65534'
            ${as-} tar -x < ../a.tar; chmod -R u+w .");
    }
}

#[test]
fn a_hard_link_that_comes_first_gets_the_data() {
    let (sandbox, _) = order_after("ro/ z", "chmod u+w ro; ln z ro/link; ln z other; chmod u-w ro");
    assert_eq!(
        show(&sandbox, "m.name, m.size, m.linkname"),
        "ro 0 \nro/link 1 \nz 0 ro/link\nother 0 ro/link\n"
    );
    extract(&sandbox);
    assert_eq!(sandbox.sh("chmod u+w out/ro; cat out/z; stat -c %h out/z"), "z3\n");
}

#[test]
fn a_label_and_a_global_header_stay_in_front() {
    let sandbox = Sandbox::new();
    build(&sandbox, "pax_headers={'comment': 'first'}", "add('label', type=b'V'); add('a'); add('b')");
    sandbox.edit("a.tar", "", "mkdir mnt/d; mv mnt/a mnt/d");
    assert_eq!(
        show(&sandbox, "m.name, m.pax_headers['comment']"),
        "label first\nd first\nd/a first\nb first\n"
    );
}

#[test]
fn moving_a_file_into_a_new_folder_encodes_none_of_its_data() {
    let sandbox = Sandbox::new();
    sandbox.write("a", crate::support::text(1, 400_000));
    sandbox.sh("touch b; tar -c a b | xz -0 --block-size=64k > a.tar.xz");
    let blocks = "xz --robot -lvv a.tar.xz | awk '$1 == \"block\" { print $11 }'";
    let before = sandbox.sh(blocks);
    sandbox.edit("a.tar.xz", "", "mkdir mnt/d; mv mnt/a mnt/d");
    let after = sandbox.sh(blocks);
    assert_eq!(before.lines().filter(|check| after.contains(check)).count(), 5, "{before}\n{after}");
}
