"""The ground on a date: which frames speak for it, and its change from the lasting ground."""
