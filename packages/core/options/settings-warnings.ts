// Spots settings that are valid but most likely mistyped, for a starting node to log.
import { show } from '../check/messages.ts';
import { millisecondsWarning } from './milliseconds-warning.ts';
import type { Settings } from './settings.ts';
import { unquote } from './typed-text.ts';

export function settingsWarnings(settings: Settings): Array<string | undefined> {
  const { queues = [], secret = '' } = settings;
  const joined = [queues].flat().find((queue) => /[\s,;]/.test(queue));
  const forms = 'with commas in JR_QUEUES and --queues, and as an array elsewhere';
  return [
    millisecondsWarning(settings),
    joined && `queues: ${show(joined)} is read as one name; give several ${forms}`,
    unquote(secret) === secret.trim() ? undefined : 'secret: the quotes around it are read as part of it',
  ];
}
