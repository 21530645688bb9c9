// The route lives in the fragment, so every view has an address and the server has one page wherever it is mounted.
import { type Query, queryString } from './api.ts';
import { Store } from './store.ts';

export interface Route {
  page: string;
  query: Query;
}

function current(): Route {
  const [, page = '', search] = /^#\/([^?]*)(.*)$/.exec(location.hash) ?? [];
  return { page, query: Object.fromEntries(new URLSearchParams(search)) };
}

export const route = new Store(current());
addEventListener('hashchange', () => (route.value = current()));

export function href(page: string, query: Query = {}): string {
  return `#/${page}${queryString(query)}`;
}

export function navigate(page: string, query?: Query): void {
  location.hash = href(page, query);
}

/** Changes the present page's query, with no step added to the browser's history. */
export function updateQuery(change: Query): void {
  // Read from the address, because `route` is stale between a click on a link and its `hashchange` event.
  const { page, query } = current();
  history.replaceState(null, '', href(page, { ...query, ...change }));
  route.value = current();
}
