// Package bench measures recall and speed in process.
package bench

import (
	"context"
	"errors"
	"io"
)

// Command holds the flags of `cairn bench`.
type Command struct {
	Dir  string `arg:"" type:"existingdir" help:"Folder with base.fvecs, query.fvecs, truth.ivecs and metric."`
	JSON bool   `name:"json" help:"Print JSON."`
}

// Run measures and prints.
func (c *Command) Run(context.Context, io.Writer, io.Writer) error {
	return errors.New("this build has no graph to measure")
}
