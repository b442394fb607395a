package protocol

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
)

// Code is the kind of a failure. It is an error itself, so that errors.Is can ask for a kind.
type Code string

// The codes.
const (
	BadRequest    Code = "bad_request"
	LimitExceeded Code = "limit_exceeded"
	ReplyTooLarge Code = "reply_too_large"
	NotFound      Code = "not_found"
	Exists        Code = "exists"
	ReadOnly      Code = "read_only"
	Recreated     Code = "recreated"
	Overloaded    Code = "overloaded"
	Unavailable   Code = "unavailable"
	Timeout       Code = "timeout"
	Internal      Code = "internal"
)

func (c Code) Error() string { return string(c) }

// status is the number in the NATS service error header, which follows HTTP.
func (c Code) status() int {
	switch c {
	case BadRequest:
		return 400
	case ReadOnly:
		return 403
	case NotFound:
		return 404
	case Exists:
		return 409
	case Recreated:
		return 410
	case LimitExceeded, ReplyTooLarge:
		return 413
	case Overloaded:
		return 429
	case Unavailable:
		return 503
	case Timeout:
		return 504
	default:
		return 500
	}
}

// Error is the failure of a request, or of one query in it.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

// Errorf returns an Error with a formatted message.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: Shorten(fmt.Sprintf(format, args...))}
}

// Shorten keeps a refusal small, however much of the input it quotes.
func Shorten(text string) string {
	const limit = 1000
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "…"
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

type failure struct {
	Error *Error `json:"error"`
}

// Msg returns the reply that reports e.
func (e *Error) Msg(subject string) *nats.Msg {
	data, _ := json.Marshal(failure{e}) // strings always marshal
	oneLine := strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, e.Message)
	return &nats.Msg{Subject: subject, Data: data, Header: nats.Header{
		micro.ErrorHeader:     {oneLine},
		micro.ErrorCodeHeader: {strconv.Itoa(e.Code.status())},
	}}
}

// ErrorOf returns the failure that a reply reports, or nil.
func ErrorOf(reply *nats.Msg) *Error {
	if reply.Header.Get(micro.ErrorCodeHeader) == "" {
		return nil
	}
	var f failure
	if err := json.Unmarshal(reply.Data, &f); err != nil || f.Error == nil {
		return Errorf(Internal, "%s", reply.Header.Get(micro.ErrorHeader))
	}
	return f.Error
}
