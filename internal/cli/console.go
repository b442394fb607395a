package cli

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/service"
)

const (
	redrawEvery    = 100 * time.Millisecond
	plainLineEvery = 5 * time.Second
	barSteps       = 1000
	barWidth       = 20
	// unknown is the share done of work whose size is not known.
	unknown = -1
)

// console is standard error, which notes, logs and one progress bar share.
type console struct {
	w          io.Writer
	quiet      bool
	noProgress bool
	width      int // of the terminal, or 0 if w is not one

	mu    sync.Mutex
	label string
	done  float64
	next  *time.Timer // shows those two, and is nil between jobs
	bar   *progressbar.ProgressBar
}

func newConsole(w io.Writer, quiet bool) *console {
	return &console{w: w, quiet: quiet, noProgress: quiet, width: terminalWidth(w)}
}

// terminalWidth is 0 if w is not a terminal that can redraw a line.
func terminalWidth(w io.Writer) int {
	if f, ok := w.(*os.File); ok && os.Getenv("TERM") != "dumb" {
		if width, _, err := term.GetSize(int(f.Fd())); err == nil {
			return width
		}
	}
	return 0
}

// Write puts whole lines above the bar.
func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bar != nil {
		_ = c.bar.Clear()
	}
	return c.w.Write(p)
}

// warn prints a line that --quiet does not hide.
func (c *console) warn(format string, args ...any) {
	fmt.Fprintln(c, service.Printable(config.Redact(fmt.Sprintf(format, args...))))
}

func (c *console) note(format string, args ...any) {
	if !c.quiet {
		c.warn(format, args...)
	}
}

// progress says what is going on, and what share of the job is done. That is shown until endProgress: as a bar on a
// terminal, and elsewhere as a line now and then. A job that ends quickly shows nothing.
func (c *console) progress(label string, done float64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.label, c.done = label, min(done, 1)
	if c.next == nil && !c.noProgress {
		c.next = time.AfterFunc(max(c.interval(), 3*redrawEvery), c.showProgress)
	}
}

func (c *console) interval() time.Duration {
	if c.width > 0 {
		return redrawEvery
	}
	return plainLineEvery
}

func (c *console) showProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch label := service.Printable(config.Redact(c.label)); {
	case c.next == nil:
		return
	case c.width > 0:
		c.drawBar(label, c.done)
	case c.done < 0:
		fmt.Fprintln(c.w, label)
	default:
		fmt.Fprintf(c.w, "%s (%.0f%%)\n", label, 100*c.done)
	}
	c.next.Reset(c.interval())
}

func (c *console) drawBar(label string, done float64) {
	spinning := done < 0
	if c.bar == nil || spinning != (c.bar.State().Max < 0) {
		steps := barSteps
		if spinning {
			steps = -1
		}
		c.bar = progressbar.NewOptions(steps, progressbar.OptionSetWriter(c.w), progressbar.OptionSetWidth(barWidth),
			progressbar.OptionUseANSICodes(true), progressbar.OptionShowDescriptionAtLineEnd(),
			progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(true),
			progressbar.OptionSetSpinnerChangeInterval(0))
	}
	// A line that wraps cannot be redrawn. The percentage and the clock take about 20 columns.
	c.bar.Describe(shorten(label, max(c.width-barWidth-20, 1)))
	if !spinning {
		// A full bar would never be drawn again.
		_ = c.bar.Set(min(int(done*barSteps), barSteps-1))
	}
}

func (c *console) endProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bar != nil {
		_ = c.bar.Clear()
	}
	if c.next != nil {
		c.next.Stop()
	}
	c.next, c.bar = nil, nil
}
