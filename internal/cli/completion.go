package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/alecthomas/kong"
	"github.com/posener/complete"
	"github.com/willabides/kongplete"

	"github.com/cairn-search/cairn/internal/admin"
)

// Each script makes the shell run cairn itself, with the line so far in COMP_LINE.
var completionScripts = map[string]string{
	"bash": "complete -C cairn cairn\n",
	"zsh":  "autoload -U +X compinit bashcompinit\n(( $+functions[compdef] )) || compinit\nbashcompinit\ncomplete -C cairn cairn\n",
	"fish": "complete -f -c cairn -a '(env COMP_LINE=(commandline -cp) cairn)'\n",
}

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (*completionCommand) Help() string {
	return `It completes commands, flags, files and the names of collections, once cairn is on the PATH. Add one of these to your shell's start-up file:

	source <(cairn completion bash)
	source <(cairn completion zsh)
	cairn completion fish | source`
}

func (c *completionCommand) Run(s *session) error {
	_, err := fmt.Fprint(s.stdout, completionScripts[c.Shell])
	return err
}

// completeLine answers a shell and exits, if a shell is asking.
func completeLine(ctx context.Context, parser *kong.Kong, root *root) {
	collections := func(complete.Args) (names []string) {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		// Parsing any command line reads the variables.
		if _, err := parser.Parse([]string{"status"}); err != nil {
			return nil
		}
		list, _ := admin.New(admin.Config{Store: root.Store}).List(ctx) // a shell has no use for the error
		for _, c := range list {
			names = append(names, c.Name)
		}
		return names
	}
	kongplete.Complete(parser,
		kongplete.WithPredictor("file", complete.PredictFiles("*")),
		kongplete.WithPredictor("directory", complete.PredictDirs("*")),
		kongplete.WithPredictor("collection", complete.PredictFunc(collections)))
}
