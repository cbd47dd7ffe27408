complete -c packfs -s o -d 'Mount options, separated by commas; may repeat' -r
complete -c packfs -s m -d 'A method switch as 7-Zip takes it: -mx=9 means -o mx=9' -r
complete -c packfs -l to -d 'With --save: write what the mount shows into a new archive instead' -r -F
complete -c packfs -l completions -d 'Print the completion script for a shell' -r -f -a "bash\t''
elvish\t''
fish\t''
powershell\t''
zsh\t''"
complete -c packfs -s f -l foreground -d 'Stay in the foreground and log to standard error'
complete -c packfs -s v -l verbose -d 'Log more, twice for even more; with --status, list the changed paths'
complete -c packfs -s u -l unmount -d 'Save, unmount, and wait until the archive is on disk'
complete -c packfs -l discard -d 'With -u: drop the unsaved edits of a mount, or an archive\'s leftover journal'
complete -c packfs -l save -d 'Save and stay mounted'
complete -c packfs -l status -d 'Show mounts, unsaved changes and leftover journals'
complete -c packfs -l json -d 'With --status: print JSON'
complete -c packfs -l rescue -d 'Copy the edited files out of an archive\'s leftover journal, into a new folder'
complete -c packfs -l open -d 'Mount for a desktop: open the folder, and report failures as notifications'
complete -c packfs -s h -l help -d 'Print help'
complete -c packfs -s V -l version -d 'Print version'
