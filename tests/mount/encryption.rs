//! Encrypted 7z archives, where passwords come from, and what never reaches the disk in the clear.

use crate::support::{Sandbox, exit, text};

const PASSWORD: &str = "p\u{e4}ss w\u{f6}rd";

fn sample(sandbox: &Sandbox, switches: &str) {
    sandbox.sample_tree("src");
    sandbox.write("password", format!("{PASSWORD}\n"));
    sandbox.sh(&format!("mkdir -p mnt; rm -f a.7z; cd src; 7zz a -snl '-p{PASSWORD}' {switches} ../a.7z ."));
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

#[test]
fn what_is_added_is_encrypted_the_same_way() {
    for switches in ["", "-mhe=on", "-mx0", "-mx9"] {
        let sandbox = Sandbox::new();
        sample(&sandbox, switches);
        let edit = "diff -r src mnt; for d in mnt src; do echo more >> $d/a.c; seq 9999 > $d/new; cp /bin/ls $d; done";
        sandbox.edit("a.7z", "passfile=password", edit);
        let password = format!("'-p{PASSWORD}'");
        assert_eq!(sandbox.extracted_by_7zz("a.7z", &password), sandbox.tree("src"), "{switches}");
        assert!(sandbox.listed("a.7z", &password, "Method").iter().all(|method| method.contains("7zAES")));
        assert_eq!(sandbox.try_sh("7zz l -pwrong a.7z").code == 0, switches != "-mhe=on");
    }
}

#[test]
fn a_wrong_or_missing_password_has_its_own_exit_code() {
    for switches in ["", "-mhe=on", "-mx0", "-m0=PPMd"] {
        let sandbox = Sandbox::new();
        sample(&sandbox, switches);
        sandbox.try_sh("echo wrong | packfs a.7z mnt").fails(exit::PASSWORD, "wrong password");
        sandbox.try_sh("packfs a.7z mnt -o ro").fails(exit::PASSWORD, "a password is needed");
        sandbox.try_sh("packfs a.7z mnt -o askpass=false").fails(exit::PASSWORD, "gave no password");
        let ran = sandbox.try_sh("packfs a.7z mnt -o password=hunter2").fails(exit::USAGE, "passfile=");
        assert!(!ran.stderr.contains("hunter2"));
    }
}

#[test]
fn a_password_comes_from_a_file_a_program_a_pipe_or_the_terminal() {
    let sandbox = Sandbox::new();
    sample(&sandbox, "-mhe=on");
    sandbox.write("windows.txt", format!("\u{feff}{PASSWORD}\r\nsecond line"));
    sandbox.write("ask me", "#!/bin/sh\necho \"$1\" > prompt; cat password");
    sandbox.write("type.py", "import os, pty, time\npid, fd = pty.fork()\nif not pid: os.execvp('packfs', ['packfs', 'a.7z', 'mnt'])\nscreen = b''\nwhile b': ' not in screen: screen += os.read(fd, 99)\nimport termios\nwhile termios.tcgetattr(fd)[3] & termios.ECHO: time.sleep(0.01)\nos.write(fd, open('password', 'rb').read())\nassert os.waitpid(pid, 0)[1] == 0 and b'Password for a.7z' in screen\n");
    let ways = [
        "packfs a.7z mnt -o passfile=windows.txt",
        "packfs a.7z mnt -o passfile=<(cat password)",
        "packfs a.7z mnt -o 'askpass=./ask me'",
        "packfs a.7z mnt < windows.txt",
        "python3 type.py",
    ];
    for way in ways {
        sandbox.sh(&format!("chmod +x 'ask me'; {way}; diff -r src mnt; packfs -u mnt"));
    }
    assert_eq!(sandbox.read("prompt"), b"Password for a.7z: \n");
}

#[test]
fn a_new_archive_gets_fresh_randomness_and_may_hide_its_names() {
    let sandbox = Sandbox::new();
    sandbox.write("password", "secret");
    let fill = "echo same > mnt/one; echo same > mnt/two";
    sandbox.edit("a.7z", "create,encrypt,passfile=password,mx=0,mhc=off", fill);
    sandbox.edit("b.7z", "create,mhe,passfile=password,mx=0,mhc=off", fill);
    let (a, b) = (sandbox.read("a.7z"), sandbox.read("b.7z"));
    assert!(a[32..48] != a[48..64] && a[32..48] != b[32..48], "equal files must not show");
    assert!(contains(&a, b"o\0n\0e\0") && !contains(&b, b"o\0n\0e\0"));
    assert_eq!(sandbox.sh("7zz e -so -psecret a.7z; 7zz e -so -psecret b.7z"), "same\n".repeat(4));

    sandbox.edit("b.7z", "passfile=password", "rm mnt/*");
    sandbox.try_sh("packfs b.7z mnt").fails(exit::PASSWORD, "needed");
    sandbox
        .try_sh("packfs c.tar mnt -o create,encrypt,passfile=password")
        .fails(exit::USAGE, "no encryption");
}

#[test]
fn recompress_encrypts_an_archive_that_was_plain() {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src");
    sandbox.sh("echo secret > password; cd src; 7zz a -snl ../a.7z .");
    assert!(sandbox.edit("a.7z", "passfile=password", "true").contains("not encrypted"));
    sandbox.edit("a.7z", "recompress,encrypt,passfile=password", "true");
    assert!(sandbox.listed("a.7z", "", "Method").iter().all(|method| method.ends_with("7zAES:19")));
    assert_eq!(sandbox.extracted_by_7zz("a.7z", "-psecret"), sandbox.tree("src"));
}

#[test]
fn no_plaintext_reaches_the_journal_or_the_spill_file() {
    let sandbox = Sandbox::new();
    sandbox.write("src/spilled", b"top secret contents ".repeat(200_000));
    sample(&sandbox, "-mhe=on -mx1");
    let mount = sandbox.mount("a.7z", "passfile=password,cache=300k");
    sandbox.sh("cmp mnt/spilled src/spilled; mkdir 'mnt/top secret name'; ln -s 'top secret target' mnt/l");
    sandbox.write("mnt/top secret name/file", [&text(1, 9999)[..], b"top secret bytes"].concat());
    assert!(mount.status()["cache"]["spilled"].as_u64().unwrap() > 0);
    let files =
        sandbox.sh(&format!("find .state -type f; find /proc/{}/fd -lname '*(deleted)'", mount.pid()));
    assert_eq!(files.lines().count(), 3, "{files}");
    files.lines().for_each(|file| {
        assert!(sandbox.read(file).len() > 200 && !contains(&sandbox.read(file), b"top secret"), "{file}")
    });
    mount.kill();
    sandbox.edit("a.7z", "passfile=password", "grep -a 'top secret bytes' mnt/top*/file");
}

#[test]
fn a_wrong_password_is_explained_where_an_editor_may_be_the_cause() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir mnt; echo x > f; 7zz a -mhe -pé a.7z f");
    for (bytes, hint) in [(&b"\xc3\xa9 \n"[..], "the spaces around it"), (b"\xe9\n", "not in UTF-8")] {
        sandbox.write("pw", bytes);
        sandbox.packfs(&["a.7z", "mnt", "-o", "passfile=pw"]).fails(exit::PASSWORD, hint);
    }
}

#[test]
fn a_password_that_is_not_utf_8_is_taken_as_7zz_takes_it() {
    // Latin-1; a mix with an emoji and a cut sequence; a surrogate; one of 7-Zip's escape characters.
    for (password, switches) in [
        (r"p\xe4\xf6", ""),
        (r"\xc3\xa4\xf6\xf0\x9f\x98\x80\xe2\x82", "-mhe"),
        (r"\xed\xa0\x80", "-mx0"),
        (r"\xee\xbe\x80", "-mhe"),
    ] {
        let sandbox = Sandbox::new();
        sandbox
            .sh(&format!("printf '{password}' > pw; echo old > f; 7zz a -p\"$(cat pw)\" {switches} a.7z f"));
        sandbox.edit("a.7z", "passfile=pw", "cmp f mnt/f; echo new > mnt/g");
        assert_eq!(sandbox.sh("7zz e -so -p\"$(cat pw)\" a.7z"), "old\nnew\n");
    }
}

#[test]
fn a_private_use_character_in_a_password_may_also_stand_for_itself() {
    for switches in ["", "-mhe"] {
        let sandbox = Sandbox::new();
        // 7zz turns this byte into U+EF80, so the key is the one that Windows derives from that character.
        sandbox.sh(&format!("echo old > f; 7zz a -p$'\\x80' {switches} a.7z f"));
        sandbox.write("pw", "\u{ef80}");
        sandbox.edit("a.7z", "passfile=pw", "cmp f mnt/f; echo new > mnt/g");
        assert_eq!(sandbox.sh("7zz e -so -p$'\\x80' a.7z"), "old\nnew\n");
    }
}
