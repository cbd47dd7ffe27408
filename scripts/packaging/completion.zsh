#compdef packfs

autoload -U is-at-least

_packfs() {
    typeset -A opt_args
    typeset -a _arguments_options
    local ret=1

    if is-at-least 5.2; then
        _arguments_options=(-s -S -C)
    else
        _arguments_options=(-s -C)
    fi

    local context curcontext="$curcontext" state line
    _arguments "${_arguments_options[@]}" : \
'(--completions)*-o+[Mount options, separated by commas; may repeat]:OPTIONS:_default' \
'(-u --unmount --status --rescue --completions)*-m+[A method switch as 7-Zip takes it\: -mx=9 means -o mx=9]:SWITCH:_default' \
'--to=[With --save\: write what the mount shows into a new archive instead]:FILE:_files' \
'--completions=[Print the completion script for a shell]:SHELL:(bash elvish fish powershell zsh)' \
'(-u --unmount --save --status --rescue)-f[Stay in the foreground and log to standard error]' \
'(-u --unmount --save --status --rescue)--foreground[Stay in the foreground and log to standard error]' \
'*-v[Log more, twice for even more; with --status, list the changed paths]' \
'*--verbose[Log more, twice for even more; with --status, list the changed paths]' \
'-u[Save, unmount, and wait until the archive is on disk]' \
'--unmount[Save, unmount, and wait until the archive is on disk]' \
'--discard[With -u\: drop the unsaved edits of a mount, or an archive'\''s leftover journal]' \
'--save[Save and stay mounted]' \
'--status[Show mounts, unsaved changes and leftover journals]' \
'--json[With --status\: print JSON]' \
'--rescue[Copy the edited files out of an archive'\''s leftover journal, into a new folder]' \
'--open[Mount for a desktop\: open the folder, and report failures as notifications]' \
'-h[Print help]' \
'--help[Print help]' \
'-V[Print version]' \
'--version[Print version]' \
'::first -- The archive or folder to mount, or the mount point to act on:_files' \
'*::rest -- Any more archives, and last where to mount, made if it is missing; by default, a new folder beside it:_files' \
&& ret=0
}

(( $+functions[_packfs_commands] )) ||
_packfs_commands() {
    local commands; commands=()
    _describe -t commands 'packfs commands' commands "$@"
}

if [ "$funcstack[1]" = "_packfs" ]; then
    _packfs "$@"
else
    compdef _packfs packfs
fi
