//! mount(8), umount(8), fstab and unprivileged users, on a system of the test's own.

use crate::support::{PACKFS, Sandbox, skip};

/// A mount namespace with packfs installed, an empty fstab, and `/dev/fuse` open to all.
const SYSTEM: &str = r#"
    detach_all() {
        findmnt -rno TARGET -t fuse.packfs | while read -r point; do umount -ilc "$(printf %b "$point")" || true; done || true
    }
    # Copies of other tests' mounts would keep their daemons alive.
    detach_all; trap detach_all EXIT
    chmod 755 .; mkdir layers; mount -t tmpfs tmpfs layers
    for folder in usr etc; do
        mkdir -p layers/$folder/{upper,work}
        mount -t overlay -o lowerdir=/$folder,upperdir=layers/$folder/upper,workdir=layers/$folder/work overlay /$folder
    done
    mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/lib
    mknod -m 666 layers/fuse c 10 229; mount --bind layers/fuse /dev/fuse
    : > /etc/fstab; echo user_allow_other > /etc/fuse.conf
    install -D "$BINARY" /usr/local/bin/packfs
    for name in {mount,umount}.{packfs,fuse.packfs}; do ln -sf /usr/local/bin/packfs /sbin/$name; done
    export PATH=/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin
    for user in 4001 4002; do
        echo "user$user:x:$user:$user::$PWD/home$user:/bin/sh" >> /etc/passwd; echo "user$user:x:$user:" >> /etc/group
        install -d -o $user -g $user home$user
    done
    as() { setpriv --reuid $1 --regid $1 --clear-groups --reset-env bash -euo pipefail -c "cd; $2"; }
    fails() { ! "${@:2}" 2> said && grep -q "$1" said || { cat said >&2; return 1; }; }
    mkdir mnt; echo old > f; 7zz a a.7z f > /dev/null
    # It takes a while to save, so that an unmount which does not wait is caught.
    head -c 1500000 /dev/urandom > slow
    set -x
"#;

#[track_caller]
pub fn on_a_system(script: &str) {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can set up a system");
    }
    let sandbox = Sandbox::new();
    sandbox.write("script", format!("BINARY='{PACKFS}'{SYSTEM}{script}"));
    sandbox.sh("unshare --mount --propagation private bash -euo pipefail script");
}

#[test]
fn mount_takes_either_type_and_umount_waits_for_the_save() {
    on_a_system(
        r#"for type in packfs fuse.packfs; do for how in "$PWD/mnt" mnt "-c $PWD/mnt" "$PWD/a.7z"; do
            mount -t $type a.7z mnt -o m0=PPMd,ms=off
            test "$(findmnt -rno SOURCE,FSTYPE mnt)" = "$PWD/a.7z fuse.packfs"
            head -c 300000 slow > mnt/slow; echo "$type $how" > mnt/f
            umount $how
            test "$(7zz e -so a.7z f)" = "$type $how"
            test ! -s /run/mount/utab
        done; done"#,
    );
}

#[test]
fn fstab_lines_work_with_no_home_and_odd_paths() {
    on_a_system(
        r#"mkdir 'my, mnt' mnt2; cp a.7z 'my, a.7z'; cp a.7z b.7z
        echo "$PWD/a.7z $PWD/mnt packfs m0=LZMA2,mx=7,ms=16m,nofail,noauto 0 0
            $PWD/my,\\040a.7z $PWD/my,\\040mnt fuse.packfs defaults,_netdev,noatime,x-systemd.mount-timeout=0 0 0
            $PWD/b.7z $PWD/mnt2 packfs ro,comment=x 0 0" > /etc/fstab
        for _ in 1 2; do env -i setsid -w /bin/mount -a; done
        test $(findmnt -rn -t fuse.packfs | grep -c "$PWD") = 2
        env -i /bin/mount "$PWD/mnt"
        echo new | tee mnt/f > 'my, mnt/f'
        test $(find /var/lib/packfs -name '*.log' | wc -l) = 2
        env -i /bin/umount "$PWD/mnt" "$PWD/my, mnt" "$PWD/mnt2"
        test "$(7zz e -so a.7z; 7zz e -so 'my, a.7z')" = $'new\nnew'"#,
    );
}

#[test]
fn failures_have_mounts_messages_and_exit_codes() {
    on_a_system(
        r#"code() { "${@:2}" 2> said && return 1 || test $? = $1; }
        code 1 mount -t packfs a.7z mnt -o bogus
        code 32 mount -t packfs slow mnt; grep 'not an archive' said
        mount -f -t packfs a.7z mnt; test ! -e mnt/f
        mount -s -t packfs a.7z mnt -o bogus
        (exec 3< mnt/f; code 32 umount mnt; grep 'target is busy' said)
        umount mnt

        mkdir small; mount -t tmpfs -o size=1m tmpfs small; cp a.7z small
        mount -t packfs small/a.7z mnt -o mx=1; cp slow mnt
        for how in mnt "$PWD/mnt"; do code 32 umount $how; grep 'No space left' said; cmp slow mnt/slow; done
        mount -o remount,size=4m small; umount "$PWD/mnt"
        7zz e -so small/a.7z slow | cmp - slow

        mount -t packfs a.7z mnt; exec 3>> mnt/f; echo more >&3
        umount -l mnt; test "$(7zz e -so a.7z)" = $'old\nmore'
        echo late >&3; exec 3>&-
        mount -t packfs a.7z mnt -o ro; grep late mnt/f; umount mnt"#,
    );
}

#[test]
fn a_normal_user_can_do_everything() {
    on_a_system(
        r#"install -o 4001 a.7z 'home4001/a, b.7z'; install -o 4001 slow home4001
        echo "$PWD/home4001/a,\\040b.7z $PWD/home4001/mnt packfs user,noauto,m0=PPMd 0 0" > /etc/fstab
        as 4001 'mkdir mnt
            for unmount in "packfs -u" umount; do for mount in mount "packfs -o m0=PPMd a*.7z"; do
                $mount mnt; findmnt -no SOURCE mnt | grep "a, b.7z"
                head -c 300000 slow > mnt/slow; echo "$mount $unmount" > mnt/f
                (exec 3< mnt/f; $unmount mnt 2> said || true; grep busy said)
                $unmount "$PWD/mnt"; test "$(7zz e -so a*.7z f)" = "$mount $unmount"
            done; done
            packfs a*.7z mnt; chmod 444 mnt/f; if echo x > mnt/f; then exit 1; fi
            git init -q mnt/repo; cd mnt/repo; seq 999 > a; git add a; git -c user.name=u -c user.email=u@example.org commit -qm a; git gc -q
            cd; packfs --save mnt; fusermount3 -u mnt; packfs a*.7z mnt; git -C mnt/repo fsck'
        fails "another user's" as 4002 "packfs --save $PWD/home4001/mnt"
        umount "$PWD/home4001/mnt"

        as 4001 'packfs ../a.7z mnt 2> said; grep "read-only, as it cannot be written" said; grep old mnt/f; packfs -u mnt
            mkdir shut; cp ../a.7z shut; packfs shut/a.7z mnt; echo new > mnt/f; chmod 555 shut
            if packfs -u mnt 2> said; then exit 1; fi; grep "Permission denied" said; chmod 755 shut; packfs -u mnt'"#,
    );
}

#[test]
fn other_users_get_in_only_with_allow_other_and_then_by_mode() {
    on_a_system(
        r#"install -o 4001 a.7z home4001; at=$PWD/home4001/mnt
        as 4001 'mkdir mnt; packfs a.7z mnt; echo secret > mnt/private; chmod 600 mnt/private'
        fails denied as 4002 "cat $at/f"; fails denied cat $at/f
        as 4001 'packfs -u mnt; packfs a.7z mnt -o allow_root'
        fails denied as 4002 "cat $at/f"; grep secret $at/private
        as 4001 'packfs -u mnt; packfs a.7z mnt -o allow_other; mkdir -m 777 mnt/open'
        as 4002 "grep old $at/f; touch $at/open/theirs; test -O $at/open/theirs"
        for act in "cat $at/private" "echo x >> $at/f" "touch $at/new" "rm -f $at/f"; do fails denied as 4002 "$act"; done
        as 4001 'packfs -u mnt'"#,
    );
}

#[test]
fn a_save_that_takes_the_archive_from_its_owner_says_so_at_mount_and_unmount() {
    on_a_system(
        r#"install -d -m 777 shared; install -o 4002 -g 4002 -m 666 a.7z shared
        as 4001 'mkdir mnt; packfs ../shared/a.7z mnt 2> said
            grep "a save will change its owner from user 4002 to 4001" said; grep "its group from 4002 to 4001" said
            echo new > mnt/f; packfs --save mnt; packfs -u mnt 2> said
            test $(grep -c "cannot keep its owner, which changes from user 4002 to 4001" said) = 1
            packfs ../shared/a.7z mnt 2> said; echo newer > mnt/f; packfs -u mnt 2>> said; test ! -s said'
        chmod +t shared; as 4002 'mkdir mnt; packfs ../shared/a.7z mnt 2> said; grep "sticky folder" said; packfs -u mnt'"#,
    );
}

#[test]
fn a_normal_user_gets_a_mount_point_for_an_archive_on_a_fuse_mount() {
    on_a_system(
        r#"7zz a outer.7z a.7z > /dev/null; install -o 4001 outer.7z home4001
        as 4001 'mkdir tmp; export TMPDIR=$PWD/tmp; packfs outer.7z; point=$(packfs outer/a.7z); test $point = $PWD/tmp/a
            echo new > $point/f; packfs -u $point; packfs -u outer; test -z "$(ls tmp)"
            7zz x outer.7z > /dev/null; test $(7zz e -so a.7z) = new'"#,
    );
}

#[test]
fn setuid_and_default_permissions_take_effect() {
    on_a_system(
        r#"install -o 4001 a.7z home4001; mkdir home4001/mnt; chown 4001 home4001/mnt
        mount -t packfs home4001/a.7z home4001/mnt -o setuid=user4001,default_permissions,auto_unmount
        as 4001 'echo new > mnt/f; find .local/state/packfs -name 1.log | grep .; chmod 200 mnt/f'
        fails denied as 4001 'cat mnt/f'
        umount home4001/mnt; test $(stat -c %u home4001/a.7z) = 4001; test $(7zz e -so home4001/a.7z) = new"#,
    );
}

#[test]
fn a_mount_can_go_on_top_of_an_autofs_mount() {
    if !std::fs::read_to_string("/proc/filesystems").unwrap().contains("autofs") {
        return skip("the kernel has no autofs");
    }
    on_a_system(
        r#"mkfifo requests; exec 7<> requests
        mount -t autofs -o "fd=7,pgrp=$(cut -d' ' -f5 /proc/$$/stat),minproto=5,maxproto=5,direct" automount mnt
        mount -t packfs a.7z "$PWD/mnt" -o x-systemd.automount; echo new > mnt/f
        umount -c "$PWD/mnt"; test "$(7zz e -so a.7z)" = new; test $(findmnt -no FSTYPE mnt) = autofs"#,
    );
}
