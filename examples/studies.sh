#!/bin/sh
# Rerun the studies of the manual: every command in the code blocks of docs/studies, as it stands.
#
#     sh examples/studies.sh [FOLDER]
#
# FOLDER holds the data that are not bundled. Without it, the studies use the bundled data alone.
# PYTHON names the interpreter, and PAGES picks some pages, as in PAGES="counts bayes".
# All of them together take about two hours. PYTHON=true only lists the commands.
set -eu

examples=$(dirname "$0")
folder=${1:-}
if [ -n "$folder" ] && [ ! -d "$folder" ]; then
    echo "There is no folder '$folder'. Name the folder of the data, or leave it out." >&2
    exit 2
fi

pages=$examples/../docs/studies
for page in ${PAGES:-$(ls "$pages" | sed -n 's/\.md$//p')}; do
    commands=$(sed -n 's|^python examples/||p' "$pages/$page.md")
    printf '\n# %s\n' "$page"
    printf '%s\n' "$commands" | while read -r command; do
        [ -n "$command" ] || continue
        if [ -z "$folder" ]; then
            case $command in *--only\ Tally*)
                printf '\nSkipped, since it needs FOLDER: %s\n' "$command"
                continue
            esac
            command=$(printf '%s' "$command" | sed 's/ --data FOLDER//; s/ FOLDER//')
        fi
        printf '\n## python examples/%s\n\n' "$command"
        command=$(printf '%s' "$command" | sed 's/FOLDER/"$folder"/')
        eval "\"\${PYTHON:-python}\" \"\$examples\"/$command" </dev/null
    done
done
