package cli

import (
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

var negativeNumber = regexp.MustCompile(`^-\.?[0-9]`)

// arrange rewrites a command line as "COMMAND FLAG=VALUE... -- ARGUMENT...". Left alone, kong takes
// a negative number for a flag, and refuses a flag in the middle of a list of ids or files.
func arrange(app *kong.Node, args []string) []string {
	var command, flags, arguments []string
	known := app.Flags
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		switch {
		case arg == "--":
			arguments, args = append(arguments, args...), nil
		case strings.HasPrefix(arg, "-") && arg != "-" && !negativeNumber.MatchString(arg):
			name, value, joined := strings.Cut(arg, "=")
			if flag := findFlag(known, name); flag != nil && !flag.IsBool() {
				if !joined && len(args) > 0 && !strings.HasPrefix(args[0], "--") {
					value, args, joined = args[0], args[1:], true
				}
				if joined {
					arg = "--" + flag.Name + "=" + value
				}
			}
			flags = append(flags, arg)
		case command == nil && arg == "help":
			flags = append(flags, "--help")
		case command == nil:
			command = []string{arg}
			if i := slices.IndexFunc(app.Children, func(c *kong.Node) bool { return c.Name == arg }); i >= 0 {
				known = slices.Concat(known, app.Children[i].Flags)
			}
		default:
			arguments = append(arguments, arg)
		}
	}
	if len(arguments) > 0 {
		flags = append(flags, "--")
	}
	return slices.Concat(command, flags, arguments)
}

func findFlag(flags []*kong.Flag, name string) *kong.Flag {
	for _, flag := range flags {
		if name == "--"+flag.Name || flag.Short != 0 && name == "-"+string(flag.Short) {
			return flag
		}
	}
	return nil
}
