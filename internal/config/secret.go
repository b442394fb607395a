// Package config holds the connection settings that all four programs share, as groups of kong
// flags, and turns them into what the clients need. It keeps secrets out of anything printed.
package config

import (
	"regexp"
	"strings"
)

const mask = "***"

// Secret is a setting that prints as stars, whatever the format.
type Secret string

func (Secret) String() string { return mask }

// GoString hides the secret from %#v.
func (Secret) GoString() string { return mask }

// MarshalText hides the secret from JSON and from structured logs.
func (Secret) MarshalText() ([]byte, error) { return []byte(mask), nil }

// Address is a setting that holds URLs. It prints without their users, passwords and tokens.
type Address string

func (a Address) String() string {
	urls := strings.Split(string(a), "://")
	for i, u := range urls {
		if at := strings.LastIndex(u, "@"); at >= 0 {
			urls[i] = mask + u[at:]
		}
	}
	return strings.Join(urls, "://")
}

// GoString hides the credentials from %#v.
func (a Address) GoString() string { return a.String() }

// MarshalText hides the credentials from JSON and from structured logs.
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

var urlWithUser = regexp.MustCompile(`://\S*@`)

// Redact hides the credentials of every URL in text.
func Redact(text string) string {
	if !strings.Contains(text, "@") {
		return text
	}
	return urlWithUser.ReplaceAllStringFunc(text, func(s string) string { return Address(s).String() })
}
