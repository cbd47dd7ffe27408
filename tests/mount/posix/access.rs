//! What users other than root may do.

use crate::support::{PACKFS, Sandbox, skip};

/// A mount namespace in which the user nobody can mount, in the folder `home`.
const SETUP: &str = r#"
    findmnt -rno TARGET -t fuse.packfs | while read -r point; do umount -ilc "$(printf %b "$point")" || true; done || true
    trap 'umount -ilc "$PWD"/{mnt,bound,home/mnt} 2> /dev/null || true' EXIT
    chmod 755 .; mkdir dev mnt bound; install -d -o 65534 home
    mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
    mkdir bin; touch bin/packfs; mount --bind "$BINARY" bin/packfs; PATH=$PWD/bin:$PATH
    denied() { if said=$("$@" 2>&1); then echo "allowed: $*" >&2; return 1; fi; grep "Permission denied" <<< "$said"; }
    nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
    export -f denied
    set -x
"#;

#[track_caller]
fn with_two_users(script: &str) {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can be two users");
    }
    let sandbox = Sandbox::new();
    sandbox.write("script", format!("BINARY='{PACKFS}'{SETUP}{script}"));
    sandbox.sh("unshare --mount --propagation private bash -euo pipefail script");
}

#[test]
fn with_allow_root_other_users_get_nothing_from_the_kernels_caches() {
    with_two_users(
        r#"mkdir -p secret/sub; echo x > secret/file; ln -s /target secret/link; setfattr -n user.a -v b secret/file || true
        tar --xattrs -cf a.tar secret
        for options in ro,allow_root allow_root; do
            packfs a.tar mnt -o $options; mount --bind mnt/secret bound
            test $options != allow_root || { mkdir mnt/secret/new; chmod 777 mnt mnt/secret; }
            for act in 'ls mnt' 'ls mnt/secret' 'ls bound' 'stat mnt' 'stat -f mnt' 'stat mnt/secret/file' 'stat bound/file' \
                'stat --cached=always mnt/secret/file' 'readlink -v mnt/secret/link' 'readlink -v bound/link' \
                'cat mnt/secret/file' 'getfattr -d mnt/secret/file' 'stat mnt/missing' 'env -C mnt/secret true'; do
                ls -lR mnt bound; cat mnt/secret/file; stat mnt mnt/secret bound
                denied nobody $act
            done
            (cd mnt/secret/sub; ls -l . ..; denied nobody ls; denied nobody stat ../file)
            umount -i bound; packfs -u mnt
        done"#,
    );
}

#[test]
fn a_folder_with_no_write_bit_protects_its_entries_from_a_normal_user() {
    with_two_users(
        r#"cd home; export XDG_STATE_HOME=$PWD/state XDG_CACHE_HOME=$PWD/cache
        nobody bash -euxc 'mkdir mnt; packfs a.tar mnt -o create; cd mnt
            mkdir -p shut/sub open; echo kept > shut/f; touch g; chmod a-w shut
            for act in "touch shut/new" "mkdir shut/new" "mkfifo shut/new" "ln -s g shut/new" "ln g shut/new" "rm -f shut/f" \
                "rmdir shut/sub" "mv shut/f shut/h" "mv shut/f out" "mv g shut" "mv -f g shut/f" "mv shut open" "rm -rf shut"; do
                denied $act
            done
            test ! -w shut; test -w open; test "$(echo shut/*)" = "shut/f shut/sub"
            echo more >> shut/f; touch shut/sub/x; mv shut renamed; chmod u+w renamed; rm renamed/f; chmod u-w renamed
            cd ..; packfs -u mnt'
        export XDG_STATE_HOME=$PWD/../state
        packfs a.tar mnt; test -w mnt/renamed; touch mnt/renamed/new; rm -r mnt/renamed/sub; packfs -u mnt; cd .."#,
    );
}

#[test]
fn nothing_changes_in_a_write_protected_inner_archive() {
    with_two_users(
        r#"cd home; mkdir -p sub mnt; echo old > sub/f; zip -qr sub/b.zip sub; zip -qr a.zip sub; chmod 444 a.zip
        for options in nested nested,default_permissions; do
            rm -f out.tar; tar -cf out.tar a.zip; chown -R 65534 .
            nobody env XDG_STATE_HOME=$PWD XDG_CACHE_HOME=$PWD TMPDIR=$PWD bash -euc "packfs out.tar mnt -o $options"'
                for sub in mnt/a.zip/sub mnt/a.zip/sub/b.zip/sub; do
                    denied tee -a $sub/f < /dev/null; denied mv $sub/f $sub/g; denied mkdir $sub/new
                done
                denied rm -rf mnt/a.zip; packfs --save mnt; tar -xOf out.tar | cmp - a.zip
                chmod u+w mnt/a.zip; rm -r mnt/a.zip; packfs -u mnt'
        done"#,
    );
}
